"""Cross the levels of a design evenly, as an orthogonal array does."""
