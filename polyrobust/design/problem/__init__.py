"""The design problem that `robust_design` and `output_design` share: what is asked, not how."""
