import { z } from 'zod'
import { BROKER_KINDS, isEscapable, RESERVABLE } from '../broker-kinds.ts'
import { filePath, network, oneOrMore } from './values.ts'

const MQTT_URL = /^(mqtts?|wss?):\/\/[^/]/
const isMqttUrl = (text: string): boolean => MQTT_URL.test(text) && URL.canParse(text)

const brokerKeys = z.strictObject({
  url: z
    .string()
    .refine((text) => text === 'embedded' || isMqttUrl(text), {
      error: 'expected an mqtt://, mqtts://, ws:// or wss:// URL, or the word embedded',
    })
    .describe('Where the broker is: an mqtt, mqtts, ws or wss URL, or the word embedded.'),
  tls: z
    .strictObject({
      ca: filePath
        .optional()
        .describe('The CA that signed the broker’s certificate. Default: the CAs that Node trusts.'),
      cert: filePath.optional().describe('mproxy’s client certificate.'),
      key: filePath.optional().describe('The key of that certificate.'),
      servername: z
        .string()
        .optional()
        .describe('The name in the broker’s certificate, where it is not the URL’s host.'),
      verify: z.boolean().default(true).describe('false accepts any certificate, and so any impostor.'),
    })
    .optional()
    .describe('How mproxy checks an mqtts or wss broker, and the certificate that it shows that broker.'),
  username: z.string().optional().describe('Sent instead of the device’s own.'),
  password: z.string().optional().describe('Sent instead of the device’s own.'),
  proxyProtocol: z.boolean().default(false).describe('Tells the broker the device’s address, in a version 2 header.'),
  version: z
    .union([z.enum(['3.1.1', '5']), z.literal(5).transform(() => '5' as const)], { error: 'expected 3.1.1 or 5' })
    .optional()
    .describe('The newest MQTT that the broker speaks. With 3.1.1, MQTT 5 devices are served as far as that allows.'),
  kind: z.enum(BROKER_KINDS).optional().describe('Refuses topics and filters that this broker would read differently.'),
  reserved: z
    .string()
    .refine((text) => [...text].every((character) => RESERVABLE.includes(character)), {
      error: 'expected spaces and ASCII punctuation such as ",?", but none of MQTT’s own /, + and #',
    })
    .optional()
    .describe('Further characters that this broker does not treat as plain text in a topic, such as ",?".'),
  escape: z
    .boolean()
    .optional()
    .describe('Encodes the characters of kind and reserved on the way to the broker, instead of refusing them.'),
})

export const brokerSchema = brokerKeys
  .refine((broker) => !broker.escape || broker.kind || broker.reserved, {
    path: ['escape'],
    error: 'has no effect without kind or reserved, which say what to escape; mproxy probe prints them',
  })
  .refine((broker) => !broker.escape || isEscapable(broker.reserved ?? ''), {
    path: ['reserved'],
    error: '% and $ cannot be escaped; remove them, or remove escape to have them refused',
  })

const trustedPeers = z.strictObject({ trust: oneOrMore(network).describe('The addresses or networks of the ingress.') })

export const listenerSchema = z.strictObject({
  name: z
    .string()
    .regex(/^[\w.-]{1,64}$/, { error: 'expected 1 to 64 letters, digits, _, . and -' })
    .optional()
    .describe('What when.listener matches, and hooks read as client.listenerName.'),
  url: z
    .string()
    .refine(isMqttUrl, { error: 'expected an mqtt://, mqtts://, ws:// or wss:// URL' })
    .describe('Where to listen. With port 0, the system picks one.'),
  proxyProtocol: trustedPeers.optional().describe('Requires a PROXY header from these peers, and refuses all others.'),
  forwardedFor: trustedPeers.optional().describe('Believes X-Forwarded-For on WebSocket requests from these peers.'),
  origins: oneOrMore(z.string()).optional().describe('The browser origins that may connect. Default: any.'),
  tls: z
    .strictObject({
      cert: filePath.describe('The server’s certificate, followed by its chain.'),
      key: filePath.describe('The key of that certificate.'),
      ca: filePath.optional().describe('The CA that signs client certificates.'),
      crl: filePath.optional().describe('The list of revoked client certificates.'),
      clientCert: z.enum(['required', 'optional']).optional().describe('Asks devices for a certificate.'),
      ciphers: z
        .string()
        .min(1)
        .optional()
        .describe('The cipher suites to accept, as an OpenSSL list such as DEFAULT:@SECLEVEL=1. Default: Node’s.'),
      minVersion: z
        .enum(['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'])
        .optional()
        .describe('The oldest TLS version to accept. Default: TLSv1.2.'),
    })
    .optional()
    .describe('The certificate of an mqtts or wss listener, and what it asks of devices.'),
  broker: brokerSchema.optional().describe('This listener’s broker, instead of the common one.'),
})

export type BrokerConfig = z.output<typeof brokerSchema>
export type ListenerConfig = z.output<typeof listenerSchema>
