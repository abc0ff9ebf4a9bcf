"""From named arrays and tables to a problem."""
