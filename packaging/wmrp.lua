-- A Wireshark dissector for WMRP, as docs/wmrp.md specifies it, and for rbridge's pings.
--
--     tshark -X lua_script:wmrp.lua -r core.pcapng -Y 'wmrp.type == 2'

local ETHERTYPE, PING_CHANNEL = 0x1234, 0x7ff8
local HEADER_LEN, MAX_MESSAGE_LEN, MIN_MTU = 16, 512, 576
local ID_MASK, MAX_ID = 0xfffff, 0xfffef

local wmrp = Proto("wmrp", "Wireless Metropolitan Routing Protocol")
local malformed = ProtoExpert.new("wmrp.malformed", "Malformed WMRP message", expert.group.MALFORMED, expert.severity.ERROR)
wmrp.experts = { malformed }

local fields = {}

local function field(kind, name, label, ...)
    fields[name] = ProtoField[kind]("wmrp." .. name, label, ...)
    return fields[name]
end

local function node_id(range)
    return range:uint() % (ID_MASK + 1)
end

-- RFC 3626, 18.3
local function seconds(range)
    return (1 + math.floor(range:uint() / 16) / 16) * 2 ^ (range:uint() % 16) / 16
end

-- A part of a body is its size and the fields in it. It may have a rule that its bytes must
-- keep, and a way to show them in a summary.
local function plain(size, ...)
    return { size = size, fields = { ... } }
end

local function node(name, label)
    local part = plain(4, field("uint32", name, label, base.DEC, nil, ID_MASK))
    part.valid = function(range) return node_id(range) >= 1 and node_id(range) <= MAX_ID end
    part.summary = node_id
    return part
end

local function station(name, label)
    local part = plain(6, field("ether", name, label))
    part.valid = function(range) return range(0, 1):uint() % 2 == 0 and range:uint64() ~= UInt64(0) end
    part.summary = function(range) return range:ether() end
    return part
end

local function flag(name, label, bits, mask)
    return field("bool", name, label, bits, nil, mask)
end

local vlan_field = field("uint16", "vlan", "VLAN", base.DEC, nil, 0x0fff)
local vlan, mac, neighbor = plain(2, vlan_field), station("mac", "Terminal"), node("neighbor", "Neighbor")
local idle = plain(2, field("uint16", "idle", "Seconds since last seen"))
local ipv4 = plain(4, field("ipv4", "ipv4", "Address"))
local lease = plain(4, field("uint32", "lease", "Seconds left"))
local token = plain(8, field("bytes", "token", "Token"))
local nonce = plain(16, field("bytes", "nonce", "Nonce"))
local reserved = plain(3)

local htime = plain(1, field("double", "htime", "Htime (s)"))
htime.value = seconds
local cost = plain(2, field("uint16", "cost", "Cost"))
cost.valid = function(range) return range:uint() > 0 end
local link_mtu = plain(2, field("uint16", "link_mtu", "Link MTU"))
link_mtu.valid = function(range) return range:uint() >= MIN_MTU end
local address = plain(16, field("ipv6", "ipv6", "Address"))
local group = plain(16, field("ipv6", "group", "Group"))
group.summary = function(range) return range:ipv6() end

-- A body is a `head`, and then an `entry` any number of times.
local types = {
    { "HELLO", head = { htime, plain(1), plain(2, field("uint16", "port_mtu", "Port MTU")) } },
    { "TC", entry = { neighbor } },
    { "MC", entry = { mac, idle } },
    { "IC", entry = { ipv4, mac, lease } },
    {
        "LINK",
        head = {
            plain(1, field("uint8", "version", "Version")),
            plain(1, flag("partial", "Partial list", 8, 0x01)),
            plain(2, field("uint16", "mtu", "MTU")),
        },
        entry = { plain(6, field("ether", "heard", "Heard")) },
    },
    {
        "DIGEST",
        head = {
            plain(4, flag("last", "Last", 32, 0x80000000), field("uint32", "addressee", "Addressee", base.DEC, nil, ID_MASK)),
            plain(8, field("uint64", "start", "Start", base.HEX)),
        },
        entry = {
            plain(8, field("uint64", "end", "End", base.HEX)),
            plain(4, field("uint32", "count", "Messages")),
            plain(8, field("uint64", "fingerprint", "Fingerprint", base.HEX)),
        },
    },
    { "VLAN MC", entry = { vlan, mac, idle } },
    { "VLAN IC", entry = { vlan, ipv4, mac, lease } },
    { "BINDING", entry = { plain(2, flag("router", "Router", 16, 0x8000), vlan_field), mac, address } },
    { "COST", entry = { neighbor, cost } },
    { "LAN", entry = { station("port", "Own port"), station("rival", "Beacon heard from") } },
    {
        "BEACON",
        head = {
            plain(1, flag("forwarder", "Forwarder", 8, 0x01), flag("listening", "Listening", 8, 0x02), flag("core", "Faces Rbridges", 8, 0x04)),
            reserved,
        },
    },
    { "PROBE", head = { token } },
    { "ECHO", head = { token } },
    {
        "SEAL",
        head = { plain(8, field("uint64", "run", "Run", base.HEX)), plain(8, field("uint64", "counter", "Counter")) },
        entry = { plain(16, field("bytes", "tag", "Tag")) },
    },
    { "CHALLENGE", head = { nonce } },
    { "RESPONSE", head = { nonce } },
    {
        "INTEREST",
        entry = { plain(2, flag("exclude", "Exclude", 16, 0x8000), vlan_field), group, plain(16, field("ipv6", "source", "Source")) },
    },
    { "MTU", entry = { neighbor, link_mtu } },
    { "PORT COST", head = { cost, plain(2) } },
}

local names = {}
for number, it in ipairs(types) do names[number] = it[1] end

local vtime = plain(1, field("double", "vtime", "Vtime (s)"))
vtime.value = seconds
local originator = node("originator", "Originator")
originator.summary = nil
table.insert(originator.fields, field("uint32", "part", "Part", base.DEC, nil, 0xfff00000))
local header = {
    plain(1, field("uint8", "type", "Type", base.DEC, names)),
    vtime,
    plain(2, field("uint16", "size", "Size")),
    originator,
    plain(1, field("uint8", "ttl", "TTL")),
    plain(1, field("uint8", "hops", "Hop count")),
    plain(2, field("uint16", "sequence", "Sequence number")),
    plain(4, field("uint32", "clock", "Logical clock")),
}

local ping_kinds = { "request", "reply", "TTL expired" }
local ping = {
    plain(1, field("uint8", "ping.kind", "Kind", base.DEC, ping_kinds)),
    plain(1, field("uint8", "ping.ttl", "TTL on arrival")),
    plain(2),
    plain(4, field("uint32", "ping.number", "Number")),
}

field("bytes", "data", "Unknown data")
field("bytes", "padding", "Padding")
wmrp.fields = fields

local function size_of(parts)
    local size = 0
    for _, part in ipairs(parts) do size = size + part.size end
    return size
end

local function add_parts(tree, parts, range)
    local offset = 0
    for _, part in ipairs(parts) do
        local bytes = range(offset, part.size)
        for _, it in ipairs(part.fields) do
            local item = part.value and tree:add(it, bytes, part.value(bytes)) or tree:add(it, bytes)
            if part.valid and not part.valid(bytes) then item:add_proto_expert_info(malformed, "No such value is allowed") end
        end
        if part == address and bytes(0, 12):bytes():tohex() == "00000000000000000000FFFF" then
            tree:add(fields.ipv4, bytes(12, 4))
        end
        if part.summary then tree:append_text(", " .. tostring(part.summary(bytes))) end
        offset = offset + part.size
    end
end

local function add_body(tree, layout, message)
    local offset, size = HEADER_LEN, message:len()
    local head, entry = size_of(layout.head or {}), size_of(layout.entry or {})
    if offset + head > size then return tree:add_proto_expert_info(malformed, "The body is too short") end
    if head > 0 then add_parts(tree, layout.head, message(offset, head)) end
    offset = offset + head
    while entry > 0 and offset < size do
        if offset + entry > size then return tree:add_proto_expert_info(malformed, "The last entry is partial") end
        local range = message(offset, entry)
        add_parts(#layout.entry > 1 and tree:add(range, "Entry") or tree, layout.entry, range)
        offset = offset + entry
    end
    if offset < size then tree:add(fields.data, message(offset)) end
end

function wmrp.dissector(frame, packet, root)
    local tree, offset, summary = root:add(wmrp, frame()), 0, {}
    while offset < frame:len() do
        local rest = frame(offset)
        local number = rest(0, 1):uint()
        if number == 0 then
            tree:add(fields.padding, rest)
            break
        end
        local size = rest:len() >= HEADER_LEN and rest(2, 2):uint() or HEADER_LEN
        if size < HEADER_LEN or size > MAX_MESSAGE_LEN or offset + size > frame:reported_len() then
            tree:add_proto_expert_info(malformed, "A message's size is impossible")
            table.insert(summary, "[malformed]")
            break
        elseif size > rest:len() then
            table.insert(summary, "[cut short by the capture]")
            break
        end
        local message, name = rest(0, size), names[number] or ("type " .. number)
        local sender = node_id(message(4, 4))
        local subtree = tree:add(message, string.format("%s from node %d", name, sender))
        add_parts(subtree, header, message)
        add_body(subtree, types[number] or {}, message)
        table.insert(summary, string.format("%s(%d)", name, sender))
        offset = offset + size
    end
    packet.cols.protocol = "WMRP"
    packet.cols.info = table.concat(summary, " ")
end

local wmrp_ping = Proto("wmrp_ping", "Rbridge Ping")

function wmrp_ping.dissector(payload, packet, root)
    if payload:len() < size_of(ping) then return 0 end
    add_parts(root:add(wmrp_ping, payload(0, size_of(ping))), ping, payload())
    packet.cols.protocol = "WMRP"
    packet.cols.info = "Ping " .. (ping_kinds[payload(0, 1):uint()] or "of an unknown kind")
end

DissectorTable.get("ethertype"):add(ETHERTYPE, wmrp)
DissectorTable.get("pwach.channel_type"):add(PING_CHANNEL, wmrp_ping)
