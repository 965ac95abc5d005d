"""This package reads files of bounded size, and writes files whole or not at all."""
