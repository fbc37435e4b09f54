/** What a proxy can do with messages of its own. Hook factories get it as `proxy`. */
export type Messaging = Record<never, never>
