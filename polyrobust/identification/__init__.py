"""From a logged test to a box of parameters."""
