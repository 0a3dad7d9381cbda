"""All that depends on what a component is: `Family`, and its optional interfaces."""
