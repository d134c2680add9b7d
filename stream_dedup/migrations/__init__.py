"""All that exists only for what earlier releases stored. The rest knows only today's formats."""
