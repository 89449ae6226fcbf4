"""Reading files as people save and send them: any encoding, archives and mail.

Nothing here is about ROMs; the readers of ROM dumps are only the lowest layer that needs it.
"""
