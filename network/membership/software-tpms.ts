/** In a file of its own, so that a daemon's commands can show it without loading the client. */
export const softwareTpmNotice =
  'This network allows software TPMs, whose quotes prove nothing. Use it for development only.'
