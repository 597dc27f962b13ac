"""Version number and research-use notice."""

VERSION = "0.2.0"
RESEARCH_NOTICE = "fetalview is a research tool, not a medical device."
