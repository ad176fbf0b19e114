"""A result in words: its verdict, the numbers to quote, and how it compares with others."""
