import assert from 'node:assert/strict'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { test } from 'node:test'
import fc from 'fast-check'
import * as z from 'zod'
import { Armour } from '../../../network/membership/armour.ts'
import { decodeText, readTextFile } from '../../../platform/text-file.ts'
import { fuzz } from '../../support/fuzz.ts'

const ticket = new Armour('audit ticket', z.string())
const value = 'The quick brown fox jumps over the lazy dog. '.repeat(5)
const text = ticket.format(value)
const invalid = (message) => ({ name: 'InvalidError', message })

const utf16 = (string) => Buffer.from(string, 'utf16le')
const utf32 = (string) => Buffer.from(Uint32Array.from(string, (character) => character.codePointAt(0)).buffer)
const encodings = [Buffer.from, utf16, (string) => utf16(string).swap16(), utf32, (string) => utf32(string).swap32()]

test('an armoured record survives mail clients and editors', () => {
  const changes = {
    'CRLF line ends': (s) => s.replaceAll('\n', '\r\n'),
    'quoting, twice': (s) => s.replace(/^/gm, '> > '),
    'wrapping, in the BEGIN line too': (s) => s.replace(/(.{13})/g, '$1\n'),
    'one long line': (s) => s.replaceAll('\n', ' '),
    'text around it': (s) => `Hi Zoë,\nhere it is:\n\n${s}\n-- \nSent from my phone`,
    'smart dashes': (s) => s.replaceAll('--', '—'),
    'invisible characters': (s) => s.replaceAll('A', 'A\u200b').replaceAll(' ', '\u00a0'),
    'quoted-printable line breaks': (s) => s.replace(/(.{40})/g, '$1=\r\n').replaceAll('Q\n', 'Q=20\n'),
    'lower case': (s) => s.toLowerCase(),
    'a reply that quotes part of it again': (s) => `${s}\n> ${s.slice(0, 100)}`,
  }
  for (const [name, change] of Object.entries(changes)) assert.equal(ticket.parse(change(text)), value, name)
})

test('damage, the wrong kind of record and ambiguity are each named', () => {
  const lines = text.split('\n')
  assert.throws(() => ticket.parse(lines.toSpliced(2, 1).join('\n')), invalid(/damaged: its checksum does not match/))
  assert.throws(() => ticket.parse(lines.slice(0, 3).join('\n')), invalid(/damaged: its END line is missing/))
  assert.throws(() => ticket.parse(''), invalid(/there is no audit ticket/))
  assert.throws(() => ticket.parse(text + ticket.format('another')), invalid(/more than one audit ticket/))
  const invitation = new Armour('invitation', z.string())
  assert.throws(() => invitation.parse(text), invalid(/a Strew audit ticket, not the invitation/))
  assert.throws(() => invitation.parse(text.replaceAll('AUDIT TICKET', 'INVITATION')), invalid(/damaged/))
})

test('no edit turns an armoured record into another, or into a crash', async () => {
  const edit = fc.tuple(fc.nat(text.length), fc.nat(3), fc.string({ unit: 'binary', maxLength: 3 }))
  const property = fc.property(edit, ([at, removed, inserted]) => {
    try {
      return ticket.parse(text.slice(0, at) + inserted + text.slice(at + removed)) === value
    } catch (error) {
      return error.name === 'InvalidError'
    }
  })
  await fuzz(property, 1000)
})

test('text reads the same in every Unicode encoding, with or without a byte-order mark', async () => {
  const line = fc.string({ unit: 'grapheme', maxLength: 8 }).filter((s) => !/[\0\r\n\ufffd\ufeff]/.test(s))
  const ending = fc.constantFrom('\n', '\r\n', '\r')
  const property = fc.property(line, ending, fc.constantFrom(...encodings), fc.boolean(), (name, end, encode, mark) => {
    const lines = ['# The settings of this peer, as its operator wrote them', `name = "${name}"`, '']
    return decodeText(encode((mark ? '\ufeff' : '') + lines.join(end)), 'it') === lines.join('\n')
  })
  await fuzz(property, 300)
})

test('a code page is refused with its line, except around an armoured record', async (t) => {
  const folder = mkdtempSync(join(tmpdir(), 'strew-text-'))
  t.after(() => rmSync(folder, { recursive: true }))
  const path = join(folder, 'mail.txt')
  writeFileSync(path, Buffer.from(`Hi,\nZoë here.\n${text.replace(/^/gm, '\u00a0')}`, 'latin1'))
  await assert.rejects(readTextFile(path, 'the note'), invalid(/not UTF-8 text at line 2/))
  assert.equal(await ticket.read(path), value)
  await assert.rejects(readTextFile(path, 'the note', { maxBytes: 10 }), invalid(/too large to be the note/))
  await assert.rejects(ticket.read(folder), invalid(/is a folder/))
  await assert.rejects(ticket.read(join(folder, 'absent')), { name: 'NotFoundError' })
})
