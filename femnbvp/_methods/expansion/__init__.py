"""The Bernoulli/rational expansion of Boito, Eidelman and Gemignani."""
