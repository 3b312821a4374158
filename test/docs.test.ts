import assert from 'node:assert/strict'
import { existsSync, globSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'

const maxLineCharacters = 200
const root = join(import.meta.dirname, '..')
const pages = globSync(['*.md', 'docs/**/*.md'], { cwd: root })
const read = (path) => readFileSync(join(root, path), 'utf8')
const proseOf = (page) => read(page).replace(/^```.*?^```/gms, '')
const linesWhere = (isWrong) =>
  pages.flatMap((page) =>
    read(page)
      .split('\n')
      .flatMap((line, index) => (isWrong(line) ? [`${page}:${index + 1}`] : [])),
  )

const anchorsIn = (page) =>
  [...proseOf(page).matchAll(/^#+ (.+)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\p{L}\d _-]/gu, '')
      .replaceAll(' ', '-'),
  )

const linksIn = (page) =>
  [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)].map(([text, file, anchor]) => ({
    text: `${page}: ${text}`,
    target: file ? join(dirname(page), file) : page,
    anchor,
  }))

test('each link between the pages leads to a file, and to a heading in it', () => {
  const broken = pages
    .flatMap(linksIn)
    .filter(({ target, anchor }) => !existsSync(join(root, target)) || (anchor && !anchorsIn(target).includes(anchor)))
    .map(({ text }) => text)
  assert.deepEqual(broken, [])
})

test('the README links to every page', () => {
  const linked = new Set(['README.md', ...linksIn('README.md').map(({ target }) => target)])
  const unlisted = pages.filter((page) => !linked.has(page))
  assert.deepEqual(unlisted, [])
})

test(`no line of a page is over ${maxLineCharacters} characters`, () => {
  const tooLong = linesWhere((line) => line.length > maxLineCharacters)
  assert.deepEqual(tooLong, [])
})

test('no table cell is padded', () => {
  const padded = linesWhere((line) => line.startsWith('|') && / {2}\||\| {2}|\| ?-{4}/.test(line))
  assert.deepEqual(padded, [])
})
