// Large configs, and a change to each that starts a reload. `write` fills a folder and returns the config's path; `head` is
// the YAML of the listeners and the broker. `change` may be called again and again, with a new `round`. Under every config,
// the user `probe` with the password `secret` may connect.
import { pbkdf2Sync } from 'node:crypto'
import { appendFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

const USERS = 50_000

const lines = (count, line) => Array.from({ length: count }, (_, index) => `${line(index)}\n`).join('')

const SALT = Buffer.from('twelve bytes')
const HASH = `$7$101$${SALT.toString('base64')}$${pbkdf2Sync('secret', SALT, 101, 64, 'sha512').toString('base64')}`

const linesOfUser = (name) =>
  `user ${name}\ntopic write devices/${name}/up\ntopic read devices/${name}/down/#\ntopic read all`

function writeConfig(folder, text) {
  const file = join(folder, 'mproxy.yaml')
  writeFileSync(file, text)
  return file
}

function withMosquittoFiles(passwords) {
  return (folder, head) => {
    writeFileSync(join(folder, 'passwd'), `probe:${HASH}\n${lines(passwords, (n) => `user${n}:${HASH}`)}`)
    writeFileSync(
      join(folder, 'acl'),
      lines(USERS, (n) => linesOfUser(`user${n}`)),
    )
    return writeConfig(folder, `${head}\nauth: { passwordFile: passwd }\nacl: { file: acl }\n`)
  }
}

/** A case whose change adds one rule to the end of `acl.rules`. */
const ofRules = (name, rules) => ({
  name,
  write: (folder, head) => writeConfig(folder, `${head}\nacl:\n  rules:\n${rules()}`),
  change: (folder, round) =>
    appendFileSync(join(folder, 'mproxy.yaml'), `    - { allow: all, topics: added/${round} }\n`),
})

export const reloadCases = [
  {
    name: 'a user is added to a password file of 50,000, beside an unchanged ACL file',
    write: withMosquittoFiles(USERS),
    change: (folder, round) => appendFileSync(join(folder, 'passwd'), `added${round}:${HASH}\n`),
  },
  {
    name: 'a user is added to an ACL file of 50,000',
    write: withMosquittoFiles(0),
    change: (folder, round) => appendFileSync(join(folder, 'acl'), `${linesOfUser(`added${round}`)}\n`),
  },
  ofRules('a reload of 10,000 rules in YAML', () =>
    lines(
      10_000,
      (n) => `    - allow: all\n      topics: ["sites/${n}/\${clientId}/#"]\n      when: { username: user${n} }`,
    ),
  ),
  ofRules('a reload of 10,000 denies in JSON, each for one user of one topic', () =>
    lines(
      10_000,
      (n) => `    - ${JSON.stringify({ deny: 'all', topics: ['shared/#'], when: { username: `user${n}` } })}`,
    ),
  ),
  ofRules(
    'a reload of one deny with 50,000 topics',
    () => `    - deny: all\n      topics:\n${lines(USERS, (n) => `        - sites/${n}/secret`)}`,
  ),
  ofRules(
    'a reload of one rule with 50,000 usernames',
    () =>
      `    - allow: all\n      topics: all\n      when:\n        username:\n${lines(USERS, (n) => `          - user${n}`)}`,
  ),
]
