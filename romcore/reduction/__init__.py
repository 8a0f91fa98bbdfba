"""What all kinds of model are built from: modes, autoencoders, samples and the time loop."""
