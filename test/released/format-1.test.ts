import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { after, before, test } from 'node:test'
import { same } from '../support/bytes.ts'
import { strewWith, TestNetwork } from '../support/devnet.ts'
import { stored } from './stored.ts'

// Every later release has to pass this file as it is.

const network = new TestNetwork()
const homeOf = (name) => join(network.folder, 'homes', name)
const as = (name) => strewWith({ env: { STREW_HOME: homeOf(name) } })
const edited = Buffer.concat([
  stored.large.subarray(0, 1000),
  Buffer.from(stored.inserted),
  stored.large.subarray(1010),
])

before(async () => {
  execFileSync('tar', ['xzf', join(import.meta.dirname, 'format-1.tar.gz'), '--no-same-owner', '-C', network.folder])
  await network.up()
})
after(() => network.close())

test('a network that was stored in format 1 gives back every version of every file', async () => {
  const histories = {
    notes: [stored.secondNotes, stored.firstNotes],
    large: [edited, stored.large],
    deleted: [stored.deleted],
  }
  for (const [path, contents] of Object.entries(histories)) {
    const versions = (await as('owner').json(['versions', `kept:${path}`])).filter(({ deleted }) => !deleted)
    assert.equal(versions.length, contents.length)
    for (const [i, { version }] of versions.entries()) {
      same((await as('owner').ok(['get', `kept:${path}`, '-', '--version', version])).bytes, contents[i])
    }
  }
})

test('its members keep their rights, its pieces pass an audit, and it takes new writes', async () => {
  assert.equal((await as('former').run(['get', 'kept:notes', '-'])).code, 4)
  await as('writer').ok(['append', 'kept:notes', '-'], { input: '!' })
  const { checked, failed, unreachable } = await as('owner').json(['audit', 'kept', '--full'])
  assert.deepEqual([checked > 20, failed, unreachable], [true, [], []])
})

test('its escrow gives a new device, which reads the log from its first entry', async () => {
  const { invitation, ok, cwd } = await network.newcomer()
  await ok(['recover', invitation, '--name', stored.escrowName], { env: { STREW_PASSPHRASE: stored.passphrase } })
  await ok(['get', 'kept:', '.'])
  same(fs.readFileSync(join(cwd, 'large')), edited)
  const script = fs.statSync(join(cwd, 'tree/link'))
  assert.deepEqual(
    [script.mtime, script.mode & 0o100, fs.readdirSync(join(cwd, 'tree/empty'))],
    [stored.modified, 0o100, []],
  )
  same(fs.readFileSync(join(cwd, 'tree/café')), stored.script)
})

test('data from a newer format is refused by name and left untouched', async () => {
  const path = join(homeOf('former'), 'index.db')
  {
    using index = new DatabaseSync(path)
    index.exec('PRAGMA user_version = 1000')
  }
  const bytes = fs.readFileSync(path)
  const { code, stderr } = await as('former').run(['vault', 'ls'])
  assert.deepEqual([code, fs.readFileSync(path).equals(bytes)], [2, true])
  assert.match(stderr, /index\.db has format 1000/)
})
