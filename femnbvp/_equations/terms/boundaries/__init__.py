"""The boundary conditions, each with its public class and its terms in one file."""
