import assert from 'node:assert/strict'
import { existsSync, globSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { test } from 'node:test'

const root = join(import.meta.dirname, '..')
const read = (path) => readFileSync(join(root, path), 'utf8')

test('each test that the threat model names exists', () => {
  const [, section] = /### The test for each promise\n(.*?)\n#/s.exec(read('docs/design.md'))
  const rows = section.split('\n').filter((line) => line.startsWith('|'))
  assert.ok(rows.length > 2)
  for (const row of rows.slice(2)) {
    const [, file, name] = /\| `([\w/-]+)` +\| (.+?) +\|$/.exec(row)
    const lines = read(`test/${file}.test.ts`).split('\n')
    assert.ok(
      lines.some((line) => line.includes('test(') && line.includes(name)),
      `test/${file}.test.ts has no test "${name}"`,
    )
  }
})

test('each link between the pages leads to a file, and to a heading in it', () => {
  const anchorsIn = (page) =>
    [...read(page).matchAll(/^#+ (.+)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\p{L}\d _-]/gu, '')
        .replaceAll(' ', '-'),
    )
  for (const page of globSync(['*.md', 'docs/*.md'], { cwd: root })) {
    for (const [link, file, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = file ? join(dirname(page), file) : page
      assert.ok(existsSync(join(root, target)), `${page}: ${link}`)
      assert.ok(!anchor || anchorsIn(target).includes(anchor), `${page}: ${link}`)
    }
  }
})
