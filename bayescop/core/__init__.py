"""What all copulas share: parameters, input checks, the base class and the PyTensor Ops."""
