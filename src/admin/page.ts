import { readFile } from 'node:fs/promises'
import type { Hono } from 'hono'

// scripts/bundle-page.mjs writes dist/page/. This file runs from dist/src/admin/, or under the tests from src/admin/.
const FOLDER = new URL(import.meta.url.endsWith('.ts') ? '../../dist/page/' : '../../page/', import.meta.url)

const FILES = [
  { path: '/', name: 'index.html', type: 'text/html' },
  { path: '/page.js', name: 'page.js', type: 'text/javascript' },
  { path: '/page.css', name: 'page.css', type: 'text/css' },
  { path: '/icon.svg', name: 'icon.svg', type: 'image/svg+xml' },
]

// The page shows what devices wrote to someone who holds the token. With Trusted Types required and none allowed, the
// browser refuses to make markup of any string.
const CONTENT_SECURITY_POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
  "require-trusted-types-for 'script'",
  "trusted-types 'none'",
].join('; ')

const HEADERS = {
  'content-security-policy': CONTENT_SECURITY_POLICY,
  'x-frame-options': 'DENY',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'no-referrer',
  'cross-origin-resource-policy': 'same-origin',
  'cache-control': 'no-store',
}

/** Adds the routes of the page. They are open to all: the page holds no data, and asks the API for it. */
export function servePage(app: Hono): void {
  for (const { path, name, type } of FILES) {
    // Read once and shared, since anyone may ask, and many at a time.
    let content: Promise<Uint8Array<ArrayBuffer>> | undefined
    app.get(path, async (context) => {
      content ??= readFile(new URL(name, FOLDER))
      try {
        return context.body(await content, 200, { ...HEADERS, 'content-type': `${type}; charset=utf-8` })
      } catch {
        content = undefined
        return context.text(`cannot read the page's ${name}; in a clone, "npm run build" writes it\n`, 500)
      }
    })
  }
}
