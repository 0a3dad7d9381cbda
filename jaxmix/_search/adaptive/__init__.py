"""The default search. The host proposes starts, and the engine races them."""
