"""Operations, and the one dispatch spine that every way in goes through."""
