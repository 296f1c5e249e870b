"""The figures of the report and of the live page (Nguyen et al. 2023, Figs. 3 to 10)."""
