// Recognizes credentials in a device's text. Each pattern here takes time in proportion to the text's length.

export const WITHHELD = '[withheld]'

const CREDENTIAL_PART =
  /passw|passphrase|secret|token|credential|cookie|authorization|bearer|signature|(api|access|private)key/i
const CREDENTIAL_WORD = /(?<![a-z])(?:key|pass|pwd|pw|pin|psk|otp|jwt|auth|sig|sas)(?![a-z])/i
const CAMEL_HUMP = /(?<=[a-z])(?=[A-Z])/g
/** A longer name is taken for a credential unread. */
const LONGEST_NAME = 256

export function namesCredential(name: string): boolean {
  return name.length > LONGEST_NAME || CREDENTIAL_PART.test(name) || CREDENTIAL_WORD.test(name.replace(CAMEL_HUMP, ' '))
}

// From the start of a JSON object in base64url to the end of its dotted parts. Nothing after the start can fail to
// match, so no text is read twice.
const CANDIDATE = /e(?:y[JA]|w[ok0])[\w-]*(?:\.[\w-]*){0,4}/g
/** `"alg"` in base64url, at each of its three alignments. */
const ALGORITHM = /ImFsZy|JhbGci|iYWxnI/
const SHORTEST_TOKEN = 16

/** A JWT that an error message has cut short still shows its claims, so the signature may be missing. */
function isToken(candidate: string): boolean {
  if (candidate.length < SHORTEST_TOKEN) return false
  const dot = candidate.indexOf('.')
  return dot !== -1 && (ALGORITHM.test(candidate) || candidate.startsWith('eyJ', dot + 1))
}

/** The signed or encrypted JWTs in a text. */
export const tokensIn = (text: string): string[] => (text.includes('.') && text.match(CANDIDATE)?.filter(isToken)) || []

/** The text, with `[withheld]` in place of each JWT. */
export function withoutTokens<Text extends string | undefined>(text: Text): Text {
  if (!text?.includes('.')) return text
  return text.replace(CANDIDATE, (candidate) => (isToken(candidate) ? WITHHELD : candidate)) as Text
}
