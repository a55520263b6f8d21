"""What does a step cost, as the model, the chains and the device change?"""
