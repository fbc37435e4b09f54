const UNKNOWN_ISSUER = 'the peer’s certificate is not signed by a trusted CA; see tls.ca'
const NO_COMMON_VERSION =
  'the peer shares no TLS version with mproxy, which needs 1.2 or later unless tls.minVersion says otherwise'
const HUNG_UP =
  'the peer hung up during the handshake; it may not trust mproxy’s certificate, or expect another name in it'

/** By the end of an error's code. The start of an alert's code differs between versions of OpenSSL. */
const CAUSES = Object.entries({
  CERT_REVOKED: 'the peer’s certificate is revoked',
  CERT_HAS_EXPIRED: 'the peer’s certificate has expired',
  CERT_NOT_YET_VALID: 'the peer’s certificate is not valid yet; check the clocks',
  CERT_SIGNATURE_FAILURE: UNKNOWN_ISSUER,
  UNABLE_TO_VERIFY_LEAF_SIGNATURE: UNKNOWN_ISSUER,
  UNABLE_TO_GET_ISSUER_CERT: UNKNOWN_ISSUER,
  UNABLE_TO_GET_ISSUER_CERT_LOCALLY: UNKNOWN_ISSUER,
  SELF_SIGNED_CERT_IN_CHAIN: UNKNOWN_ISSUER,
  DEPTH_ZERO_SELF_SIGNED_CERT: 'the peer’s certificate is self-signed, and not in tls.ca',
  INVALID_PURPOSE: 'the peer’s certificate is not meant for this use; see its extended key usage',
  UNABLE_TO_GET_CRL: 'a CA in the peer’s chain is not in tls.ca, or has no CRL in tls.crl',
  CRL_HAS_EXPIRED: 'the CRL has expired, so no certificate is accepted until tls.crl is renewed',
  CRL_NOT_YET_VALID: 'the CRL is not valid yet; check the clocks',
  CRL_SIGNATURE_FAILURE: 'the CRL is not signed by the CA that it names',
  CERT_ALTNAME_INVALID: 'the peer’s certificate is for another name; see tls.servername',
  ALERT_UNKNOWN_CA: 'the peer does not trust the CA of mproxy’s certificate',
  ALERT_BAD_CERTIFICATE: 'the peer rejected mproxy’s certificate',
  ALERT_CERTIFICATE_UNKNOWN: 'the peer rejected mproxy’s certificate',
  ALERT_CERTIFICATE_EXPIRED: 'the peer says that mproxy’s certificate has expired',
  ALERT_CERTIFICATE_REVOKED: 'the peer says that mproxy’s certificate is revoked',
  ALERT_UNSUPPORTED_CERTIFICATE: 'the peer rejected mproxy’s certificate; see its extended key usage',
  ALERT_DECRYPT_ERROR: 'the peer could not verify mproxy’s certificate; it may trust another CA of the same name',
  ALERT_CERTIFICATE_REQUIRED: 'the peer demands a client certificate; see tls.cert',
  ALERT_PROTOCOL_VERSION: NO_COMMON_VERSION,
  UNSUPPORTED_PROTOCOL: NO_COMMON_VERSION,
  NO_SHARED_CIPHER: 'the peer shares no cipher with mproxy that suits the certificate’s key; see tls.ciphers',
  EE_KEY_TOO_SMALL: 'a certificate’s key is too small for the security level; see tls.ciphers',
  // Node has no name for OpenSSL's verdict that a peer's key or signature is too weak.
  UNSPECIFIED: 'the peer’s certificate is invalid, perhaps for a key that is too small; see tls.ciphers',
  WRONG_VERSION_NUMBER: 'the peer does not speak TLS',
  ECONNRESET: HUNG_UP,
  UNEXPECTED_EOF_WHILE_READING: HUNG_UP,
})

/** Why a TLS handshake failed, in plain words, with the code to search for. */
export function tlsCause({ code, reason, message }: { code?: string; reason?: string; message?: string }): string {
  const cause = CAUSES.find(([ending]) => code?.endsWith(ending))?.[1] ?? reason ?? message ?? 'TLS failed'
  return code ? `${cause} (${code})` : cause
}
