"""Aurora with a regression that is not linear: nearest neighbours, or any scikit-learn regressor."""
