"""What a loop must do: bounds on its poles, its sensitivities and its steps."""
