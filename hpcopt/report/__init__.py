"""What people see of a run: status, live page, report and exports."""
