"""Tables of nonnegative symmetric weights: the form that every operator takes on a grid."""
