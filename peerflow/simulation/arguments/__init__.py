"""The options that runs and analyses share: how they are declared, checked and read."""
