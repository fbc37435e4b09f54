import { generateKeyPairSync } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import Provider from 'oidc-provider'
import { onTestFinished } from 'vitest'

export function signingKey(kid) {
  const { privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  return { ...privateKey.export({ format: 'jwk' }), kid, alg: 'ES256' }
}

const SCOPE = 'mqtt:read mqtt:write'

function provider(url, keys) {
  const client = { client_id: 'pump-1', client_secret: 'pump-secret', grant_types: ['client_credentials'] }
  const resource = { scope: SCOPE, audience: 'mqtt', accessTokenFormat: 'jwt', jwt: { sign: { alg: 'ES256' } } }
  return new Provider(url, {
    jwks: { keys },
    clients: [{ ...client, redirect_uris: [], response_types: [], id_token_signed_response_alg: 'ES256' }],
    ttl: { ClientCredentials: 600 },
    extraTokenClaims: () => ({ sites: ['oslo', 'bergen'] }),
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: { defaultResource: () => 'urn:mqtt', getResourceServerInfo: () => resource },
    },
  }).callback()
}

/** A real OpenID provider, which signs with the first of its keys. `state` makes it fail for all but `token`. */
export async function startIssuer({ keys = [signingKey('first')], tls = undefined } = {}) {
  let handle: http.RequestListener
  const held = []
  const listener = (request, response) => {
    if (request.url === '/token' || issuer.state === 'up') handle(request, response)
    else if (issuer.state === 'slow') held.push(() => handle(request, response))
    else request.socket.destroy()
  }
  const server = tls ? https.createServer(tls, listener) : http.createServer(listener)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  const url = `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`
  const issuer = {
    url,
    state: 'up',
    /** The answers that a slow issuer has yet to give. */
    held,
    useKeys(next) {
      handle = provider(url, next)
    },
    async token() {
      const options = { method: 'POST', auth: 'pump-1:pump-secret', ca: tls?.ca }
      const request = (tls ? https : http).request(`${url}/token`, options)
      request.setHeader('content-type', 'application/x-www-form-urlencoded')
      request.end(String(new URLSearchParams({ grant_type: 'client_credentials', scope: SCOPE })))
      const [response] = await once(request, 'response')
      return JSON.parse(Buffer.concat(await response.toArray()).toString()).access_token
    },
  }
  issuer.useKeys(keys)
  return issuer
}
