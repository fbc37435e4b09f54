import { z } from 'zod'
import { attributePatterns } from './matcher.ts'
import { duration, filePath, httpName, oneOrMore } from './values.ts'

const COMMON_FIELDS = [
  ...['CN', 'O', 'OU', 'C', 'ST', 'L', 'DC', 'UID', 'serialNumber', 'emailAddress'],
  ...['SAN.DNS', 'SAN.URI', 'SAN.email'],
]
/** OpenSSL's short names for the other attributes that a subject may have. It shows one that it does not know as an OID. */
const OTHER_FIELDS = [
  ...['SN', 'GN', 'name', 'initials', 'generationQualifier', 'pseudonym', 'title', 'role', 'description', 'street'],
  ...['postalCode', 'postalAddress', 'postOfficeBox', 'houseIdentifier', 'telephoneNumber', 'businessCategory'],
  ...['dnQualifier', 'x500UniqueIdentifier', 'organizationIdentifier', 'unstructuredName', 'unstructuredAddress'],
  ...['jurisdictionC', 'jurisdictionST', 'jurisdictionL', 'dmdName', 'dnsName', 'uid', 'mail', 'host'],
]
const OID = /^[0-2](\.\d+)+$/

const isField = (name: string): boolean => COMMON_FIELDS.includes(name) || OTHER_FIELDS.includes(name) || OID.test(name)

export const certificateSchema = z.strictObject({
  username: z
    .string()
    .refine(isField, { error: `expected one of ${[...COMMON_FIELDS, ...OTHER_FIELDS].join(', ')}, or an OID` })
    .default('CN')
    .describe('What becomes the username: a subject field such as CN, or SAN.DNS, SAN.URI or SAN.email.'),
})

const httpUrl = z.url({ protocol: /^https?$/ })

const tokenPlace = z.string().regex(/^(password|username|header|cookie|query:.+)$/, {
  error: 'expected password, username, header, cookie or query:NAME',
})

export const jwtSchema = z
  .strictObject({
    discovery: httpUrl
      .optional()
      .describe('The URL of an OpenID issuer, which names its key set. It also sets issuer.'),
    jwks: httpUrl.optional().describe('The URL of the issuer’s key set.'),
    ca: filePath.optional().describe('The CA of the issuer’s TLS certificate. Default: the CAs that Node trusts.'),
    secret: z
      .string()
      .min(1)
      .refine((text) => !text.includes('-----BEGIN'), { error: 'this is a PEM key, which belongs in publicKey' })
      .optional()
      .describe('The shared secret of HS256, HS384 and HS512 tokens.'),
    publicKey: filePath.optional().describe('A PEM file with the issuer’s public key or certificate.'),
    issuer: oneOrMore(z.string())
      .optional()
      .describe('The accepted values of iss. Default: that of discovery, or any.'),
    audience: oneOrMore(z.string()).optional().describe('The accepted values of aud. Default: any.'),
    claims: attributePatterns.optional().describe('Further claims that must match, as in when.attributes.'),
    leeway: duration.optional().describe('How far clocks may differ. Default: 5s for nbf, and none for exp.'),
    username: z.string().min(1).default('sub').describe('The claim that becomes the username, by name or path.'),
    from: oneOrMore(tokenPlace)
      .optional()
      .describe('Where to look for the token, in order. Default: password, header, and cookie if that is set.'),
    cookie: httpName.optional().describe('On WebSocket, the cookie that holds the token.'),
  })
  .superRefine(({ discovery, jwks, secret, publicKey, ca, from, cookie }, context) => {
    const demand = (holds: unknown, path: string[], message: string) => {
      if (!holds) context.addIssue({ code: 'custom', path, message })
    }
    const sources = [discovery, jwks, secret, publicKey].filter(Boolean)
    demand(sources.length === 1, [], 'expected exactly one of jwks, secret and publicKey, or discovery in their place')
    demand(!ca || /^https:/i.test(discovery ?? jwks ?? ''), ['ca'], 'has no effect without an https discovery or jwks')
    demand(!cookie || !from || from.includes('cookie'), ['cookie'], 'has no effect unless from lists cookie')
  })
