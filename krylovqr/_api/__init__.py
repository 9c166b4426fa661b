"""The public calls: the only place where input is checked, and made canonical."""
