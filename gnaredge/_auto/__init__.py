"""How `auto` chooses: its candidate models, their backtest and their weights."""
