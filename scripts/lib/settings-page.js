import { SETTING_LIST, variableOf } from '../../dist/server/settings/schema.js'

export const SETTINGS_PAGE = new URL('../../docs/settings.md', import.meta.url)

const INTRODUCTION = `# Settings

<!-- Written by "npm run docs" from server/settings/schema.ts. -->

You can give each setting as a flag, as an environment variable, or as a line in the file \`./.env\`. If it is given in
several ways, the earlier of those wins. These two both move the MQTT port:

\`\`\`sh
signalbox serve --mqtt-port 1884
SIGNALBOX_MQTT_PORT=1884 npm start
\`\`\`

An empty value counts as unset. A bad one stops the start, with the setting's name and what it takes.

A port is a number, \`0\` for any free one, or \`off\`. A size is a number of bytes, or has a unit such as \`KiB\` or \`MiB\`.
[Guarantees](guarantees.md) says what happens past each limit.

| Variable | Default | Meaning |
|---|---|---|
`

export function settingsPage() {
  const rows = SETTING_LIST.map(([name, setting]) => {
    const shown = setting.default === undefined ? '' : `\`${setting.default}\``
    return `| \`${variableOf(name)}\` | ${shown} | ${setting.about} |\n`
  })
  return INTRODUCTION + rows.join('')
}
