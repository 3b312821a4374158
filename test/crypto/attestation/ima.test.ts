import assert from 'node:assert/strict'
import { test } from 'node:test'
import fc from 'fast-check'
import { replay } from '../../../crypto/attestation/history.ts'
import { allowListOf, checkImaList, parseImaList } from '../../../crypto/attestation/ima.ts'
import { inspectImaList } from '../../../crypto/attestation/inspect.ts'
import { tpmHash } from '../../../crypto/attestation/wire.ts'
import { damaged, fuzz, parsedOrRefused } from '../../support/fuzz.ts'
import { imaEntry } from '../../support/tpm.ts'
import { skip, vector } from '../../support/tpm-vectors.ts'

const listOf = (entries) => Buffer.concat(entries.map(({ bytes }) => bytes))
const pcrAfter = (digests) => replay('sha256', { events: digests.map((digest) => ({ digest })) })
const pcrOf = (entries) => pcrAfter(entries.map(({ data }) => tpmHash('sha256', data)))
const [aggregate, init, shell] = ['boot_aggregate', '/init', '/bin/sh'].map((path) => imaEntry(path))
const allowList = allowListOf(listOf([aggregate, init, shell]))
const check = (entries, changes = {}) =>
  checkImaList(listOf(entries), 'sha256', pcrOf(entries), { ...allowList, ...changes })

test('real lists replay to their recorded PCR', { skip }, () => {
  for (const [name, ...recorded] of [
    ['ascii_runtime_measurements', 826, 0, '82231c67a69da98dc5b3aa10f6343d33109225fc'],
    ['sml-ima-ng-sha1.bin', 6, 1, 'ef2a20de2a84a4780f92ab11d5c4934c709dff00'],
    ['sml-ima-sig-sha256.bin', 9, 6, 'b44019405884709ca410b0c30b48159d3a556622'],
  ]) {
    const { entries, strayBytes, pcrs } = inspectImaList(vector(`ima/${name}`))
    assert.deepEqual([entries.length, strayBytes, pcrs.sha1[10]], recorded)
  }
})

test('an ASCII list reads the same after a Windows editor, and not after an edit', { skip }, () => {
  const clean = vector('ima/ascii_runtime_measurements')
  const text = `\ufeff${clean.toString().trimEnd().replaceAll('\n', '\r\n')}`
  for (const bytes of [Buffer.from(text), Buffer.from(text, 'utf16le'), Buffer.from(text, 'utf16le').swap16()]) {
    assert.deepEqual(allowListOf(bytes), allowListOf(clean))
  }
  assert.throws(() => parseImaList(Buffer.from(text.replace('/bin/sh', '/bin/ls'))), /does not match its own hash/)
})

test('whatever follows the quoted entries, and wherever it is cut, raises no alarm', async () => {
  const quoted = [aggregate, init, shell]
  const grown = fc.property(fc.array(fc.string()), fc.nat(), (paths, cut) => {
    const later = listOf(paths.map((path) => imaEntry(path)))
    const list = Buffer.concat([listOf(quoted), later.subarray(0, cut % (later.length + 1))])
    assert.doesNotThrow(() => checkImaList(list, 'sha256', pcrOf(quoted), allowList))
  })
  await fuzz(grown)
})

test('a list that hides, reorders or lacks a quoted entry does not replay', () => {
  const quoted = pcrOf([aggregate, imaEntry('/tmp/implant'), init])
  for (const entries of [[aggregate, init], [aggregate, init, imaEntry('/tmp/implant')], []]) {
    assert.throws(() => checkImaList(listOf(entries), 'sha256', quoted, allowList), /does not replay/)
  }
  assert.throws(() => checkImaList(listOf([]), 'sha256', pcrOf([]), allowList), /does not replay/)
})

test('only the first entry passes as the boot aggregate, and only a whole folder is ignored', () => {
  check([aggregate, init])
  assert.throws(() => check([aggregate, aggregate]), /boot_aggregate .* not on the allow-list/)
  const ignoredFolders = ['/var/log']
  check([aggregate, imaEntry('/var/log/syslog')], { ignoredFolders })
  assert.throws(() => check([aggregate, imaEntry('/var/login')], { ignoredFolders }), /\/var\/login/)
})

test('a violation is refused unless the policy allows them, whatever path it claims', () => {
  const list = listOf([aggregate, imaEntry('/init', { violation: true })])
  const quoted = pcrAfter([tpmHash('sha256', aggregate.data), Buffer.alloc(32, 0xff)])
  assert.throws(() => checkImaList(list, 'sha256', quoted, { ...allowList, ignoredFolders: ['/'] }), /open for writing/)
  checkImaList(list, 'sha256', quoted, { ...allowList, allowViolations: true })
})

test('blank lines, and blanks around an entry, do not change an ASCII list', { skip }, () => {
  const clean = vector('ima/ascii_runtime_measurements')
  for (const blank of ['\n', '\r\n', '\t \n']) {
    const spaced = blank + clean.toString().replaceAll('\n', ` \n${blank}`)
    assert.deepEqual(allowListOf(Buffer.from(spaced)), allowListOf(clean))
  }
})

test('a file that the kernel failed to hash never vouches for another', () => {
  const unread = (path) => imaEntry(path, { digest: Buffer.alloc(32) })
  assert.deepEqual(allowListOf(listOf([aggregate, init, shell, unread('/var/db')])), allowList)
  const entries = [aggregate, unread('/tmp/implant')]
  assert.throws(() => check(entries, { digests: [Buffer.alloc(32)] }), /could not read \/tmp\/implant/)
  check(entries, { ignoredFolders: ['/tmp'] })
  check(entries, { allowViolations: true })
})

test('no damage to a list hides a file that the quote covers', async () => {
  const entries = [aggregate, init, imaEntry('/tmp/implant')]
  const passes = (list) => checkImaList(list, 'sha256', pcrOf(entries), { ...allowList, allowViolations: true }) ?? true
  await fuzz(
    fc.property(damaged(listOf(entries)), (list) => !parsedOrRefused(() => passes(list))),
    300,
  )
})
