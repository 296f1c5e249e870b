"""The paper's method: line-search SQP on StoSAG gradients (Nguyen et al. 2023)."""
