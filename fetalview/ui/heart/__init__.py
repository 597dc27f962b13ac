"""The Heart rate tab, CTG paper and the T/QRS strip."""
