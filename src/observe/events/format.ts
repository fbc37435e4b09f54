// The constants of the recording format, which the tap writes and the reader holds it to.
export const FORMAT = 'mproxy-recording'
export const FORMAT_VERSION = 1

/** The default of `limits.maxPacketSize`. A longer payload is cut. */
export const LONGEST_PAYLOAD = 16 * 2 ** 20
/** How many lists and objects a decoded value may nest. */
export const DEEPEST_VALUE = 64
/** In bytes. It has room for the longest payload twice in base64: before and after a hook changed it. */
export const LONGEST_LINE = 48 * 2 ** 20
