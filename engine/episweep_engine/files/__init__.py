"""Reading the text, TOML and tables that users bring, however they were saved."""
