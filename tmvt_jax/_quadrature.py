def few_rows(problem):
    raise NotImplementedError
