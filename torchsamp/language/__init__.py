"""The words in which a user names atoms, CVs, regions and walls. They are parsed, and never run as code."""
