import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import type { Metafile } from 'esbuild'

interface Manifest {
  name: string
  version: string
  license?: string
  author?: string | { name: string }
}

const rule = '='.repeat(80)
const read = (...path: string[]) =>
  readFileSync(join(...path), 'utf8')
    .replaceAll('\r', '')
    .trimEnd()

/** The folders of the packages from which a bundle holds any bytes. Its metafile names them relative to `from`. */
export function packagesIn({ inputs, outputs }: Metafile, from: string): string[] {
  const used = Object.values(outputs)
    .flatMap((output) => Object.entries(output.inputs))
    .flatMap(([path, { bytesInOutput }]) => (bytesInOutput > 0 ? [path] : []))
  // A font that a style sheet inlines counts towards the bytes of that sheet.
  const inlined = used.flatMap((path) => inputs[path]?.imports ?? []).filter(({ kind }) => kind === 'url-token')
  return [...used, ...inlined.map(({ path }) => path)]
    .flatMap((path) => /^(?:\(disabled\):)?(.*node_modules\/(?:@[^/]+\/)?[^/]+)\//.exec(path)?.[1] ?? [])
    .map((folder) => resolve(from, folder))
}

/** For a package that names its licence and does not carry it. Where it offers a choice, the first that we have. */
function standardText({ name, license = '', author }: Manifest): string {
  const choices = license.replace(/^\((.*)\)$/, '$1').split(' OR ')
  const chosen = choices.find((id) => existsSync(join(import.meta.dirname, 'licences', `${id}.txt`)))
  if (!chosen) {
    throw new Error(`${name} is bundled and carries no licence. Add the text of "${license}" to scripts/licences/.`)
  }
  const holder = (typeof author === 'object' ? author.name : author) || 'the authors of the packages named above'
  return `${chosen}\n\nCopyright (c) ${holder}\n\n${read(import.meta.dirname, 'licences', `${chosen}.txt`)}`
}

function noticeOf(folder: string): { title: string; text: string } {
  const manifest: Manifest = JSON.parse(read(folder, 'package.json'))
  const textsOf = (pattern: RegExp) =>
    readdirSync(folder, { withFileTypes: true })
      .filter((entry) => entry.isFile() && pattern.test(entry.name))
      .map(({ name }) => name)
      .sort()
      .map((name) => read(folder, name))
  const licences = textsOf(/^(licen[cs]e|copying)/i)
  // Some files only say which licences apply, and link to them.
  const isWhole = licences.some((text) => /warrant/i.test(text))
  return {
    title: `${manifest.name} ${manifest.version} (${manifest.license ?? 'see below'})`,
    text: [...licences, ...(isWhole ? [] : [standardText(manifest)]), ...textsOf(/^(notice|copyright)/i)].join('\n\n'),
  }
}

/** The licences of these packages. A release's measurement covers the text, so it depends on no order, path or time. */
export function noticesFor(folders: readonly string[]): string {
  const byText = Map.groupBy([...new Set(folders)].map(noticeOf), ({ text }) => text)
  const sections = [...byText].map(([text, notices]) => {
    const titles = [...new Set(notices.map(({ title }) => title))].sort()
    return [rule, ...titles, rule, '', text].join('\n')
  })
  const heading = 'The files in this folder hold code and fonts from the packages below, under these licences.'
  return `${[heading, ...sections.sort()].join('\n\n')}\n`
}
