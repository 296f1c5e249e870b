"""What people write and read: text, TOML, CSV, amounts and times."""
