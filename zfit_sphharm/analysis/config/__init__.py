"""The configuration file: its text (`document`), its keys (`sections`) and what it asks for (`resolve`)."""
