"""Tables that set sparsezv beside other tools. Each function yields a header, rows and notes."""
