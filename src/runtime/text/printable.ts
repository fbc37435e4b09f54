// Control characters drive a terminal, and format characters (bidi overrides, zero widths) disguise what it shows.
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu

const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`

/** A device's text, safe for a terminal. The escapes are JSON's, so a line of JSON keeps its meaning. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, escapeCharacter)
}

// There are only a few thousand such characters, and a device can send one of them 65,535 times.
const escapes = new Map<string, string>()

function escapeCharacter(character: string): string {
  let escaped = escapes.get(character)
  if (escaped === undefined) {
    escaped = character.split('').map(escapeUnit).join('')
    escapes.set(character, escaped)
  }
  return escaped
}
