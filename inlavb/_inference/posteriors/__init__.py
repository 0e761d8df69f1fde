"""What a method returns: a mixture over θ, joint draws, or mean-field factors."""
