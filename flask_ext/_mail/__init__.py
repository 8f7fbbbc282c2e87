"""What the two ``AirlockMail`` classes share. Nothing here imports a mail library."""
