"""This package states what a loop must do, as bounds on its poles, sensitivities and steps."""
