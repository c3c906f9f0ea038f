"""What the best fit leaves unexplained: noise, and the error of the model itself."""
