"""Internal: `gp.Bilevel`, from what users write to what they get back."""
