// Controls, line breaks and the marks that reorder text: a terminal would obey them rather than show them.
const unprintable = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu

const escaped = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`

/** One line of text that is safe to show on a terminal. */
export function printable(text: string): string {
  return text.replace(unprintable, escaped)
}
