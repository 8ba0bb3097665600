//! What a program has been told is stored outlasts a crash.
