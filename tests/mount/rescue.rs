//! What is left after damage, and how to get it out.
