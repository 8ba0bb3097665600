//! Full volumes, and space that is set aside or given back.
