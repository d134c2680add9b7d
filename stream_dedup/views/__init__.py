"""What self-contained HTML views share: templates, their security policy, and charts."""
